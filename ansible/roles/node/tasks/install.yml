---
# A release goes beside the one that runs. Nothing here touches a service.
- name: Make the daemons' users
  ansible.builtin.user:
    name: "{{ item }}"
    comment: DistCache daemon
    system: true
    create_home: false
    home: /nonexistent
    shell: /usr/sbin/nologin
  loop: "{{ node_target.units | map(attribute='user') | select | reject('eq', 'root') | difference(node_survey.users) | sort }}"
  # Two nodes of one host may be making the same user.
  register: node_user
  retries: 2
  delay: 1
  until: node_user is succeeded

- name: Make the node's directories
  ansible.builtin.file:
    path: "{{ item }}"
    state: directory
    mode: "0755"
  loop: "{{ [node_directory] + (['/opt/distcache/bin'] if inventory_hostname in groups.clients else []) }}"
  when: node_survey.ledger.current is undefined or node_changes.write | length > 0

- name: Ship the release and the program
  ansible.builtin.copy:
    src: "{{ item.value.path }}"
    dest: /opt/.distcache-{{ inventory_hostname }}-{{ item.key }}.tar
    mode: "0600"
  loop: "{{ node_archives | distcache_missing(node_survey) | dict2items }}"
  loop_control:
    label: "{{ item.value.name }}"
  diff: false

- name: Verify and install them
  ansible.builtin.command:
    argv: "{{ node_script + ['install', inventory_hostname, node_request | to_json] }}"
    stdin: "{{ lookup('ansible.builtin.file', 'ledger.py') }}"
  vars:
    node_request:
      upload: /opt/.distcache-{{ inventory_hostname }}-{{ item.key }}.tar
      directory: /opt/distcache/{{ item.key }}/{{ item.value.name }}
      sha256: "{{ item.value.sha256 }}"
  loop: "{{ node_archives | distcache_missing(node_survey) | dict2items }}"
  loop_control:
    label: "{{ item.value.name }}"
  changed_when: true
