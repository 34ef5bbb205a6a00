//! Scoring away from live traffic: `test`, `explain` and `backtest`.
