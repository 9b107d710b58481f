---
- name: Look at the host
  ansible.builtin.import_tasks: survey.yml
  vars:
    node_check: false

- name: Check that a fabric which goes on has no keys on these servers
  ansible.builtin.command:
    argv: "{{ node_gate + ['emptied'] + ansible_play_hosts | intersect(groups.servers) }}"
  when:
    - not distcache_uninstall_with_keys | bool
    - ansible_play_hosts_all | intersect(groups.servers) | length > 0
    - groups.controllers | difference(ansible_play_hosts_all) | length > 0
    - not distcache_fabric.tls or (distcache_fabric.pki ~ '/operator') is directory
  delegate_to: localhost
  become: false
  run_once: true  # noqa: run-once[task]
  changed_when: false
  check_mode: false

- name: Aim at nothing
  ansible.builtin.set_fact:
    node_changes: "{{ {'files': {}, 'units': [], 'software': [], 'settings': none} | distcache_changes(node_survey) }}"

- name: Say what will be removed
  ansible.builtin.debug:
    msg: >-
      WARNING: this stops and removes {{ ansible_play_hosts | join(', ') }} of fabric {{ distcache_fabric.name }}.
      Press Ctrl-C, then A, within {{ distcache_warning_s }} s to stop.
  run_once: true  # noqa: run-once[task]

- name: Leave time to stop
  ansible.builtin.pause:
    seconds: "{{ distcache_warning_s }}"
  when: distcache_warning_s | int > 0 and not ansible_check_mode

- name: Remove the units and their files
  ansible.builtin.import_tasks: converge.yml

- name: Remove the node's certificate and state
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop:
    - "{{ node_directory }}"
    - /var/lib/distcache/{{ inventory_hostname }}

- name: Remove the software that no other node of the host uses
  ansible.builtin.command:
    argv: "{{ node_script + ['forget', inventory_hostname, '{}'] }}"
    stdin: "{{ lookup('ansible.builtin.file', 'ledger.py') }}"
  register: node_forgotten
  changed_when: node_survey.ledger | length > 0

- name: Remove the users that no other node of the host needs
  ansible.builtin.user:
    name: "{{ item }}"
    state: absent
  loop: "{{ [] if ansible_check_mode else node_survey.users | difference(node_forgotten.stdout | from_json) | sort }}"
  register: node_user
  retries: 2
  delay: 1
  until: node_user is succeeded
