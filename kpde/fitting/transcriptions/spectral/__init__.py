"""States in one basis over the whole domain: boundary-value problems, clouds, and small boxes."""
