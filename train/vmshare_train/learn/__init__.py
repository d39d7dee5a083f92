"""Recipes, stored runs, the shipped policies, and all that needs torch.

`recipe`, `run` and `shipped` import without torch. Import the others under `vmshare_env.checks.needs_extra`.
"""
