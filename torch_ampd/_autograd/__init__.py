"""Reading users' losses, and what must be known of their autograd graphs."""
