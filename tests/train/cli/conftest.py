import pytest


@pytest.fixture
def market(vmshare, monkeypatch):
    """The scenario that a command with these flags hands to its public function."""

    def scenario(*flags):
        given = []
        with monkeypatch.context() as patch:
            patch.setattr("vmshare_train.watch", lambda env, *_, **__: given.append(env))
            status, _, errors = vmshare("watch", *flags)
        assert status == 0, errors
        return given[0]

    return scenario
