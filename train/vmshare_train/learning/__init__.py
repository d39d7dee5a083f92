"""Everything that needs torch. Import it through `vmshare_env.checks.extra`."""
