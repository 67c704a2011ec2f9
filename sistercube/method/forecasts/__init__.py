"""`fit` and `predict` for ensemble forecasts over (sister, issue_time, lead_time).

A problem is one station's whole archive. Its members are exchangeable, and an issue's band depends
only on that issue's members and on the observations that were known when it was issued.
"""
