from vmshare_train.adapters.acting import owner_of as owner_of  # TRANSITION
