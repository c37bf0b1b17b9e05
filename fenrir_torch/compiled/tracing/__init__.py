"""From torch code to tapes: record its calls, lower them to a scalar graph, and differentiate that."""
