"""All that exists only for what older releases stored."""
