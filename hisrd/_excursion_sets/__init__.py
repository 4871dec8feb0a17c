"""What many joint probabilities give: the excursion function, a band's critical value, and p-values."""
