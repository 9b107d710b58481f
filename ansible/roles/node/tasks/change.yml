---
- name: Note what is about to change
  ansible.builtin.command:
    argv: "{{ node_script + ['begin', inventory_hostname, node_request | to_json] }}"
    stdin: "{{ lookup('ansible.builtin.file', 'ledger.py') }}"
  vars:
    node_request:
      units: "{{ node_changes.restart }}"
      files: "{{ node_changes.write }}"
      software: "{{ node_target.software }}"
      drained: "{{ node_drains }}"
      attempt: "{{ none if node_back else [now(utc=true).isoformat(), node_target.rollout] }}"
  changed_when: true

- name: Drain the spine
  ansible.builtin.command:
    argv: "{{ node_cli + ['drain', inventory_hostname] + node_fabric_options }}"
  when: node_drains and node_changes.course == 'roll'
  delegate_to: localhost
  become: false
  changed_when: true

# A copy that is still leased when its switch goes would hold up the writes to its key.
- name: Let the spine's leases run out
  ansible.builtin.pause:
    seconds: "{{ distcache_fabric.lease_s | round(0, 'ceil') | int }}"
  when: node_drains and node_changes.cuts and not ansible_check_mode

- name: Bring files and units into line
  ansible.builtin.import_tasks: converge.yml

- name: Wait until the node is healthy
  ansible.builtin.command:
    argv: >-
      {{ node_gate + ['healthy', inventory_hostname, '--timeout', node_patience_s | string]
      + (['--admit'] if node_survey.ledger.current is undefined else [])
      + (['--ports-down'] + node_before.ports_down if node_before else []) }}
  vars:
    # A shim that has restarted refuses writes for one lease.
    node_patience_s: "{{ distcache_health_timeout_s | float + distcache_fabric.lease_s }}"
  when: inventory_hostname not in groups.clients and node_changes.restart | length > 0
  delegate_to: localhost
  become: false
  changed_when: false

- name: Put the spine back into service
  ansible.builtin.command:
    argv: "{{ node_cli + ['undrain', inventory_hostname] + node_fabric_options }}"
  when: node_drains
  delegate_to: localhost
  become: false
  changed_when: true

- name: Check the data path
  ansible.builtin.import_tasks: probe.yml
  when: node_was_reached

- name: Record the node's state as good
  ansible.builtin.command:
    argv: "{{ node_script + ['commit', inventory_hostname, node_request | to_json] }}"
    stdin: "{{ lookup('ansible.builtin.file', 'ledger.py') }}"
  vars:
    node_request:
      generation: "{{ node_target | distcache_outline }}"
      back: "{{ node_back }}"
  changed_when: true
