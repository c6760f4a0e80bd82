"""How the sparse part is chosen: the rules, and the noise model behind the automatic one."""
