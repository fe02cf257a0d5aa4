"""Events of known truth, for the demo, the tests and the error-rate campaign."""
