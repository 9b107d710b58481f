---
- name: Issue the certificates that are missing or soon expire
  ansible.builtin.command:
    argv: "{{ node_gate + ['certify'] + (['--dry-run'] if ansible_check_mode else []) }}"
  when: distcache_fabric.tls
  register: node_certified
  delegate_to: localhost
  become: false
  run_once: true  # noqa: run-once[task]
  changed_when: node_certified.rc == 0 and node_certified.stdout | from_json | length > 0
  check_mode: false

# The daemons read new files by themselves. Only the node's daemon can read its key.
- name: Hand the node its certificate
  ansible.builtin.copy:
    src: "{{ node_pki }}/{{ item }}"
    dest: "{{ node_directory }}/{{ item }}"
    owner: "{{ node_holder }}"
    group: root
    mode: "0400"
  vars:
    node_holder: "{{ node_target.files[node_directory ~ '/fabric.yml'].group }}"
  loop: [ca.crt, node.key, node.crt]
  when:
    - distcache_fabric.tls and inventory_hostname not in groups.clients
    - not ansible_check_mode or (node_pki ~ '/' ~ item) is file
    - >-
      node_survey.files[node_directory ~ '/' ~ item] | default([])
      != [lookup('ansible.builtin.file', node_pki ~ '/' ~ item, rstrip=false) | hash('sha256'), '0400', 'root']
  diff: false
