"""Environmental and demographic noise, and the random streams behind them."""
