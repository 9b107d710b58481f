---
- name: Compare it with what the host has
  ansible.builtin.set_fact:
    node_changes: "{{ node_target | distcache_changes(node_survey) }}"

- name: Sort the nodes into those to start and those to roll
  ansible.builtin.group_by:
    key: to_{{ node_changes.course }}
  when: node_changes.course != 'keep'
  changed_when: false

- name: Ask the controllers whether they accept the fabric file
  ansible.builtin.command:
    argv: "{{ node_gate + ['preview'] + node_vouch }}"
  when: not distcache_fabric.tls or (distcache_fabric.pki ~ '/operator') is directory
  register: node_previewed
  delegate_to: localhost
  become: false
  run_once: true  # noqa: run-once[task]
  changed_when: false
  check_mode: false

- name: Tell which running services will restart
  ansible.builtin.debug:
    msg: "{{ node_changes.restart + ([node_warning] if node_changes.cuts and distcache_node.outage else []) }}"
  when: node_changes.course == 'roll' and node_changes.restart | length > 0
