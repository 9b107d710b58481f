---
- name: Look at the host again
  ansible.builtin.import_tasks: survey.yml
  vars:
    node_check: false
    node_contents: true

- name: Aim at the state that was last good
  ansible.builtin.set_fact:
    node_target: "{{ node_survey.ledger.current }}"
    node_changes: "{{ node_survey.ledger.current | distcache_changes(node_survey) }}"

# If the drain was what failed, nothing has been restarted, and nothing must be.
- name: Go back to it
  ansible.builtin.import_tasks: change.yml
  when: node_failure[0] not in node_harmless_failures
  vars:
    node_harmless_failures: ["Failed: Drain the spine", "Failed: Note what is about to change"]

- name: Stop the rollout
  ansible.builtin.fail:
    msg: >-
      {{ inventory_hostname }} could not be updated, and runs {{ node_target.software[0] | basename }} as before.
      The rollout has stopped; rollback.yml takes back the nodes that it had reached.
      {{ node_failure[:2] | join('. ') }}
