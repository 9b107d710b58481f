---
- name: Declare the shim
  ansible.builtin.set_fact:
    server_declared:
      files:
        - path: "{{ node_directory }}/fabric.yml"
          content: "{{ distcache_fabric.text }}"
          mode: "0640"
          group: distcache-shim
      units:
        - name: distcache-shim@{{ inventory_hostname }}.service
          content: "{{ server_unit }}"
          user: distcache-shim
          inputs: ["{{ server_unit }}", "{{ distcache_node.settings }}"]
  vars:
    server_unit: "{{ lookup('ansible.builtin.template', 'shim.service.j2') }}"
