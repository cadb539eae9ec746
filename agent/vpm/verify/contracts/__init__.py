"""SLA terms: what they say, which traffic they are about, and what is kept to judge them."""
