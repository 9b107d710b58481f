---
- name: Ask the fabric for its state
  ansible.builtin.command:
    argv: "{{ node_cli + ['status', '--json'] + node_fabric_options }}"
  register: node_asked
  delegate_to: localhost
  become: false
  run_once: true  # noqa: run-once[task]
  changed_when: false

- name: Check that the node serves
  ansible.builtin.fail:
    msg: "{{ node_state.sentence }}"
  vars:
    node_status: "{{ node_asked.stdout | from_json }}"
    node_state: "{{ (node_status.controllers | combine(node_status.switches, node_status.servers))[inventory_hostname] }}"
  when:
    - not ansible_check_mode and inventory_hostname not in groups.clients
    - not node_state.healthy | default(node_state.voting | default(false))

- name: Check that a client reaches the servers
  ansible.builtin.import_tasks: probe.yml
  when: inventory_hostname in groups.clients and not ansible_check_mode
