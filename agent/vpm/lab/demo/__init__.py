"""The paper's five domains in network namespaces: measured, congested, and lied about."""
