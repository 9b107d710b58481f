---
# What the fabric file does not say. Override these with -e, in host_vars/ or in group_vars/GROUP.yml.
ansible_python_interpreter: /usr/bin/python3
distcache_sde_install: /opt/open-p4studio/install
distcache_artefacts: "{{ playbook_dir }}/../build/tofino"
distcache_bundles: "{{ playbook_dir }}/../build/bundle"
distcache_health_timeout_s: 90
distcache_warning_s: 15
distcache_vouch: []
distcache_replace_authority: false
distcache_uninstall_with_keys: false
