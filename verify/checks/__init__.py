"""Every module here is imported by the runner; `@check` registers its checks."""
