---
# Before the daemons change, so that a new switch finds itself in the map. Controllers that did not
# answer then get the file once they run.
- name: Tell what changes in the running fabric
  ansible.builtin.debug:
    msg: "{{ node_preview.changes }}"
  when: node_early and node_preview.changes | length > 0
  run_once: true  # noqa: run-once[task]
  changed_when: ansible_check_mode

- name: Give the controllers the fabric file
  ansible.builtin.command:
    argv: "{{ node_cli + ['apply', '--yes', '--json', '--timeout', distcache_health_timeout_s | string] + node_fabric_options }}"
  when: (node_preview.changes | length > 0) if node_early else not node_preview.running
  register: node_applied
  delegate_to: localhost
  become: false
  run_once: true  # noqa: run-once[task]
  changed_when: node_applied.rc == 0 and (node_applied.stdout | from_json).changed
