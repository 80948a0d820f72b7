"""The paper's model: a dynamic linear model that regresses each time on the times before."""
