"""Goes once unused: call `recipe.check(scenario)`."""

from vmshare_train.learning.recipe import Recipe

check_training_fits = Recipe.check
