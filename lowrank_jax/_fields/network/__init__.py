"""Fields on tensor trains and trees: a sum of products applied to Y, plus a source."""
