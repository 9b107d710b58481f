---
- name: Stop the units that are no longer wanted
  ansible.builtin.systemd_service:
    name: "{{ item }}"
    state: stopped
    enabled: false
  loop: "{{ node_changes.retire }}"

- name: Remove the files that are no longer wanted
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop: "{{ node_changes.remove }}"

- name: Write the files
  ansible.builtin.copy:
    dest: "{{ item }}"
    content: "{{ node_target.files[item].content | string }}"
    owner: root
    group: "{{ node_target.files[item].group }}"
    mode: "{{ node_target.files[item].mode }}"
  loop: "{{ node_changes.write }}"

- name: Have systemd read them
  ansible.builtin.systemd_service:
    daemon_reload: true
  when: not ansible_check_mode

- name: Enable the units that already run
  ansible.builtin.systemd_service:
    name: "{{ item }}"
    enabled: true
  loop: "{{ node_changes.enable }}"
  when: not ansible_check_mode or item in node_survey.loaded

- name: Restart the units whose inputs changed
  ansible.builtin.systemd_service:
    name: "{{ item }}"
    state: restarted
    enabled: true
  loop: "{{ node_changes.restart }}"
  when: not ansible_check_mode or item in node_survey.loaded
