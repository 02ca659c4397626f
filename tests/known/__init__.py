"""Problems with known answers, which the tests and the benchmark share."""
