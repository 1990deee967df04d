"""A study's question: each subject's effects from its runs, and then the group's."""
