"""What regression results share: hypotheses, tests, intervals and predictions."""
