---
- name: Survey the host
  ansible.builtin.command:
    argv: "{{ node_script + [node_request | to_json] }}"
    stdin: "{{ lookup('ansible.builtin.file', 'survey.py') }}"
    expand_argument_vars: false
  vars:
    node_request:
      node: "{{ inventory_hostname }}"
      host: "{{ distcache_node.host }}"
      needs: "{{ distcache_node.needs }}"
      sde: "{{ distcache_sde_install }}"
      check: "{{ node_check | default(true) }}"
      contents: "{{ node_contents | default(false) }}"
  register: node_surveyed
  changed_when: false
  check_mode: false
