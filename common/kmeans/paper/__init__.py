"""The paper's scheme. docs/method.md explains it."""
