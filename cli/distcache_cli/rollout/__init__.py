"""What the playbooks in `ansible/` run. Only `distcache inventory` and `bundle` are public."""
