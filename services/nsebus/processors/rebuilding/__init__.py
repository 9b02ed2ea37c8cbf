"""Makes derived records again from the decoded topics, after a fill, a repair or a retraction."""
