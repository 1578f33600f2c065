"""Layer 5: conveniences on top of the filter. Nothing else imports them."""
