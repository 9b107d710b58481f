---
- name: Find keys that the servers have now
  ansible.builtin.command:
    argv: "{{ node_gate + ['keys'] + distcache_node.probe.servers }}"
  register: node_keys
  delegate_to: localhost
  become: false
  changed_when: false

- name: Read keys through the fabric from a client host
  ansible.builtin.command:
    argv: "{{ ['/opt/distcache/bin/python', '-c', node_reader] + node_keys.stdout | default('[]', true) | from_json }}"
  vars:
    node_reader: import distcache, sys; sys.argv[1:] and distcache.Client().mget(sys.argv[1:])
  delegate_to: "{{ distcache_node.probe.client | default(inventory_hostname) }}"
  register: node_probed
  retries: "{{ 0 if node_optional | default(false) else 2 }}"
  delay: 1
  until: node_optional | default(false) or node_probed.rc == 0
  failed_when: not node_optional | default(false) and node_probed.rc != 0
  ignore_unreachable: "{{ node_optional | default(false) }}"
  changed_when: false
