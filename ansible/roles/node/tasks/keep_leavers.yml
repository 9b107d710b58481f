---
# A switch or a client that is updated loses its port or its route to a server that the file lacks.
- name: Check that the servers that leave have no keys left
  ansible.builtin.command:
    argv: "{{ node_gate + ['emptied'] + node_preview.leaving }}"
  when:
    - node_preview.leaving | length > 0
    - groups.to_roll | intersect(groups.switches + groups.clients) | length > 0
  delegate_to: localhost
  become: false
  run_once: true  # noqa: run-once[task]
  changed_when: false
