"""The stories stage: groups posts by their words, links and quotes, and forecasts each group."""
