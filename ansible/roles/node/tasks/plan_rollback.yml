---
- name: Look at the host
  ansible.builtin.import_tasks: survey.yml
  vars:
    node_check: false
    node_contents: true

- name: Find the latest rollout
  ansible.builtin.set_fact:
    node_attempts: >-
      {{ ansible_play_hosts | map('extract', hostvars, ['node_surveyed', 'stdout']) | map('from_json')
      | map(attribute='ledger') | selectattr('attempt', 'defined') | map(attribute='attempt') }}
  run_once: true  # noqa: run-once[task]

- name: Choose what the node goes back to
  ansible.builtin.set_fact:
    node_target: "{{ node_survey.ledger | distcache_rollback_target(node_attempts) }}"
    node_back: true

- name: Check that it can go back
  ansible.builtin.fail:
    msg: >-
      {{ 'The fabric file has changed for this node since then. Put the file back as it was, or deploy the older checkout.'
      if node_target else 'No release has been deployed to this node. Leave it out with --limit.' }}
  when: node_target is none or node_target.settings != distcache_node.settings

- name: Plan
  ansible.builtin.import_tasks: plan.yml
