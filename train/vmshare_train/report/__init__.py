"""Tables, plots and pages. A user's text stays text in all of them."""
