---
# These nodes serve nothing now, or only get new files, so they change side by side.
- name: Expect nothing of the node's past
  ansible.builtin.set_fact:
    node_before: {}
    node_was_reached: false
    node_drains: "{{ node_survey.ledger.begun.drained | default(false) }}"

- name: Start the node
  block:
    - name: Change the node
      ansible.builtin.import_tasks: change.yml
  rescue:
    - name: Find out why
      ansible.builtin.import_tasks: explain.yml

    - name: Report the failed start
      ansible.builtin.fail:
        msg: "{{ inventory_hostname }} did not start. {{ node_failure[:2] | join('. ') }}"

- name: Stop unless every node has started
  ansible.builtin.import_tasks: all_or_none.yml
