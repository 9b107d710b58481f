---
# One node at a time: a play whose only host has failed ends the playbook.
- name: Ask whether the fabric can spare the node
  ansible.builtin.command:
    argv: "{{ node_gate + ['spare', inventory_hostname] }}"
  when: node_changes.restart | length > 0 and inventory_hostname in groups.controllers + groups.switches
  register: node_spared
  delegate_to: localhost
  become: false
  changed_when: false

- name: See whether the data path works beforehand
  ansible.builtin.import_tasks: probe.yml
  vars:
    node_optional: true
  when:
    - node_changes.restart | length > 0 or inventory_hostname in groups.clients
    - distcache_node.probe | default(none) is truthy

# A spine that the operator has drained stays so; one that an interrupted run drained does not.
- name: Note what the node must come back to
  ansible.builtin.set_fact:
    node_before: "{{ node_found }}"
    node_was_reached: "{{ node_probed.rc | default(1) == 0 }}"
    node_drains: >-
      {{ node_survey.ledger.begun.drained | default(false)
      or (node_can_drain and not node_found.drained | default(true)) }}
  vars:
    node_found: "{{ node_spared.stdout | default('', true) | default('{}', true) | from_json }}"

- name: Warn of the outage
  when: node_changes.cuts and distcache_node.outage is truthy
  block:
    - name: Say who will be cut off
      ansible.builtin.debug:
        msg: "WARNING: {{ node_warning }} Press Ctrl-C, then A, within {{ distcache_warning_s }} s to stop."

    - name: Leave time to stop
      ansible.builtin.pause:
        seconds: "{{ distcache_warning_s }}"
      when: distcache_warning_s | int > 0 and not ansible_check_mode

- name: Update the node, or restore it
  block:
    - name: Update the node
      ansible.builtin.import_tasks: change.yml
  rescue:
    - name: Find out why
      ansible.builtin.import_tasks: explain.yml

    - name: Restore the node
      ansible.builtin.include_tasks: restore.yml
