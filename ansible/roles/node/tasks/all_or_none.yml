---
- name: Stop the rollout when a node has failed
  ansible.builtin.fail:
    msg: The rollout stops here, because of {{ ansible_play_hosts_all | difference(ansible_play_hosts) | sort | join(', ') }}.
  when: ansible_play_hosts | length < ansible_play_hosts_all | length
