---
- name: Declare the client file and the commands
  ansible.builtin.set_fact:
    client_declared:
      files:
        - path: /etc/distcache/client.json
          content: "{{ distcache_fabric.client_file }}"
        - path: /opt/distcache/bin/distcache
          content: "{{ lookup('ansible.builtin.template', 'command.j2') }}"
          mode: "0755"
        - path: /opt/distcache/bin/python
          content: "{{ lookup('ansible.builtin.template', 'command.j2') }}"
          mode: "0755"
      units: []
