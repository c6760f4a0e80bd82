"""Run the command as ``python -m tucker_manifold``."""

from .cli.main import main

raise SystemExit(main())
