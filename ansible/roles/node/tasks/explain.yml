---
- name: Read the node's journal
  ansible.builtin.command:
    argv: "{{ ['journalctl', '--no-pager', '--lines=25'] + node_target.units | map(attribute='name') | map('regex_replace', '^', '--unit=') }}"
  register: node_journal
  changed_when: false
  failed_when: false

- name: Keep the cause
  ansible.builtin.set_fact:
    node_failure: "{{ ['Failed: ' ~ ansible_failed_task.name] + node_causes }}"
  vars:
    node_results: "{{ ansible_failed_result.results | default([ansible_failed_result]) | select('failed') }}"
    node_causes: >-
      {{ (node_results | map(attribute='stderr', default='') | select | list)
      or node_results | map(attribute='msg', default='') | list }}

- name: Tell the cause
  ansible.builtin.debug:
    msg: "{{ node_failure + node_journal.stdout_lines | default([]) }}"
