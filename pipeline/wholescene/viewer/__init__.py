"""A map in the browser, to look at results, correct them and outline by clicking."""
