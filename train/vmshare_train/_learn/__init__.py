"""Everything that needs torch. Import it through `vmshare_env._checks.extra`."""
