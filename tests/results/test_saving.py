"""Saved files are read whole, or are refused."""

import json
import zipfile
from dataclasses import dataclass, replace

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tucker_manifold as tm
from tucker_manifold.data.labelled import Labels
from tucker_manifold.engine import memory

from ..fixtures.release.make import Gumbel
from ..fixtures.release_3 import make as third
from ..planted import signal

NAMES = [name for name in third.cases() if "own_family" not in name]
# The arrays of version 3 whose length follows from no other's.
UNTIED = {("history", 0), ("flagged", 0), ("root", 1), ("observed_indices", 1)}


def old_path(name):
    return third.HERE / f"fits/{name}.npz"


def arrays_of(path):
    with np.load(path) as archive:
        return dict(archive)


def shortened(arrays):
    for name, array in arrays.items():
        for axis in np.flatnonzero(np.array(array.shape) > 2):
            yield (name, axis), arrays | {name: np.delete(array, -1, axis)}


def assert_refused(path, arrays):
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match="damaged"):
        tm.load(path)


@pytest.mark.parametrize("name", ["regression", "labelled"])
def test_a_file_with_any_array_shortened_is_refused(name, tmp_path):
    tm.load(old_path(name)).save(tmp_path / "new.npz")
    for _, arrays in shortened(arrays_of(tmp_path / "new.npz")):
        assert_refused(tmp_path / "short.npz", arrays)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_an_older_file_whose_arrays_disagree_is_refused(name, tmp_path):
    for which, arrays in shortened(arrays_of(old_path(name))):
        if which not in UNTIED:
            assert_refused(tmp_path / f"{which[0]} {which[1]}.npz", arrays)


def test_a_model_whose_parts_disagreed_when_it_was_saved_is_refused(tmp_path):
    model, fit = tm.load(old_path("regression")), tm.load(old_path("labelled"))
    short = Labels({name: values[:-1] for name, values in fit.labels.items()})
    far = replace(fit.flagged, indices=tuple(index + 20 for index in fit.flagged.indices))
    for broken in (
        replace(model, effect_errors=model.effect_errors[:-1]),
        replace(model, modes=Labels.numbered((5, 3))),
        replace(fit, layout=replace(fit.layout, labels=short)),
        replace(fit, flagged=far),
    ):
        broken.save(tmp_path / "broken.npz")
        with pytest.raises(ValueError, match="disagree in length"):
            tm.load(tmp_path / "broken.npz")


@pytest.mark.parametrize(
    "change",
    [
        {"bic": "high"},
        {"bic": None},
        {"status": "FINISHED"},
        {"history": []},
        {"memo": []},
        {"colour": "red"},
        {"low_rank": ["header", "header"]},
        {"layout": {"kind": "table"}},
        {"specification": {"whole": [7]}},
    ],
    ids=str,
)
def test_a_field_of_the_wrong_kind_is_refused(change, tmp_path):
    tm.load(old_path("units")).save(tmp_path / "fit.npz")
    arrays = arrays_of(tmp_path / "fit.npz")
    header = json.loads(arrays["header"].item())
    header["fields"] |= change
    assert_refused(tmp_path / "fit.npz", arrays | {"header": json.dumps(header)})


def test_an_array_of_objects_is_never_unpickled(tmp_path):
    arrays = arrays_of(old_path("labelled"))
    assert_refused(tmp_path / "fit.npz", arrays | {"labels_0": arrays["labels_0"].astype(object)})


def test_an_array_that_claims_more_than_it_holds_is_refused(tmp_path):
    path = tmp_path / "fit.npz"
    np.savez(path, **arrays_of(old_path("labelled")))
    with zipfile.ZipFile(path, "a") as archive, archive.open("vast.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="damaged"):
        tm.load(path)


def test_a_file_that_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 5000)
    with pytest.raises(ValueError, match="of memory"):
        tm.load(old_path("labelled"))


def test_saving_a_loaded_model_adds_no_arrays(tmp_path):
    first, second = tmp_path / "first.npz", tmp_path / "second.npz"
    tm.load(old_path("regression")).save(first)
    tm.load(first).save(second)
    assert arrays_of(second).keys() == arrays_of(first).keys()
    assert not any("coordinate" in name for name in arrays_of(second))


def test_values_come_back_with_their_types(tmp_path):
    fit = tm.load(old_path("whole"))
    sparse = tm.SparseComponent(0.1, bound=np.inf, along=("mode_0", 2))
    fit = replace(fit, bic=np.float32(2.5), specification=replace(fit.specification, sparse=sparse))
    fit.save(tmp_path / "fit.npz")
    back = tm.load(tmp_path / "fit.npz")
    for name in ("bic", "specification", "history", "validation", "status", "threshold"):
        assert getattr(back, name) == getattr(fit, name)


def family_named(name, loss, **more):
    return type(name, (tm.Family,), {"loss": loss, **more})()


@pytest.mark.parametrize("name", ["own_family", "regression_own_family"])
def test_another_class_of_the_same_name_is_refused_if_its_loss_differs(name, tmp_path):
    model, path = tm.load(old_path(name), family=Gumbel()), tmp_path / "fit.npz"
    model.save(path)
    for loss in (
        lambda self, y, eta: (y - eta) ** 2,
        lambda self, y, eta: 1.001 * (y - eta + anp.exp(eta - y)),
        lambda self, y, eta, exposure: y - eta + exposure * anp.exp(eta - y),
        lambda self, y, eta: 1 / 0,
    ):
        with pytest.raises(ValueError, match="another loss than that of this Gumbel"):
            tm.load(path, family=family_named("Gumbel", loss))
    same = family_named("Gumbel", lambda self, y, eta: anp.exp(eta) * anp.exp(-y) - eta)
    assert type(tm.load(path, family=same).family) is type(same)


def test_the_loss_is_compared_at_the_saved_parameters(tmp_path):
    @dataclass
    class Linked(tm.Family):
        link: object
        width: float = 1.0

        def loss(self, y, eta):
            return ((y - self.link(eta)) / self.width) ** 2

    fit, path = tm.load(old_path("units")), tmp_path / "fit.npz"
    replace(fit, family=Linked(anp.sinh, 3.0)).save(path)
    assert tm.load(path, family=Linked(anp.sinh)).family.width == 3.0
    with pytest.raises(ValueError, match="another loss"):
        tm.load(path, family=Linked(anp.tanh))
    replace(fit, family=tm.Mixed(2, ["gaussian", Linked(anp.sinh)] * 5)).save(path)
    with pytest.raises(ValueError, match="another loss"):
        tm.load(path, family=tm.Mixed(2, ["gaussian", Linked(anp.tanh)] * 5))


def test_the_loss_of_a_family_over_fibres_is_compared_too(tmp_path):
    def shares(scale):
        def loss(self, y, eta):
            eta = eta * np.array(scale)
            return anp.log(anp.exp(eta).sum(-1)) - (y * eta).sum(-1)

        def valid(self, y):
            return np.isclose(y.sum(-1, keepdims=True), 1.0)

        return family_named("Shares", loss, along=2, valid=valid)

    fit, path = tm.load(old_path("fibres")), tmp_path / "fit.npz"
    replace(fit, family=shares([1, 1, 1, 2])).save(path)
    assert_array_equal(tm.load(path, family=shares([1, 1, 1, 2])).low_rank.core, fit.low_rank.core)
    with pytest.raises(ValueError, match="another loss"):
        tm.load(path, family=shares([1, 1, 1, 3]))


def test_a_class_with_the_name_of_a_built_in_family_is_not_taken_for_it():
    with pytest.raises(ValueError, match="built-in family Poisson, not with your own"):
        tm.load(old_path("offset"), family=family_named("Poisson", Gumbel.loss))


@pytest.mark.parametrize("kind", ["plain", "ordered", "fibres", "shrunk"])
def test_a_file_holds_no_cell_that_the_fit_would_not_list(kind, tmp_path):
    rng, shape = np.random.default_rng(0), (14, 12, 10)
    truth = signal(shape, 7 if kind == "shrunk" else 2)
    data = rng.normal(truth, 0.5) + 2.5 * (rng.random(shape) < 0.02)
    options = {"rank": "auto" if kind == "shrunk" else 2}
    if kind == "ordered":
        data[rng.random(shape) < 0.1], options["structure"] = np.nan, {0: tm.Ordered()}
    if kind == "fibres":
        data, options["family"] = rng.gamma(40 * np.exp(truth / 2)), "multinomial"
    fit = tm.decompose(data, **options)
    fit.save(tmp_path / "fit.npz")
    held = [own.ravel() for own in arrays_of(tmp_path / "fit.npz").values() if own.dtype == float]
    listed = np.append(fit.outliers()["observed"], fit.outliers(fdr=0.5)["observed"])
    assert np.isin(data[np.isin(data, np.concatenate(held))], listed).all()
    assert bool(fit.shrinkage) == (kind == "shrunk")
    for rate in (0.01, 0.1, 0.5):
        assert tm.load(tmp_path / "fit.npz").outliers(fdr=rate).equals(fit.outliers(fdr=rate))
