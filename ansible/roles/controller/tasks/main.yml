---
- name: Declare the controller
  ansible.builtin.set_fact:
    controller_declared:
      files:
        - path: "{{ node_directory }}/fabric.yml"
          content: "{{ distcache_fabric.text }}"
          mode: "0640"
          group: distcache-controller
      units:
        - name: distcache-controller@{{ inventory_hostname }}.service
          content: "{{ controller_unit }}"
          user: distcache-controller
          inputs: ["{{ controller_unit }}", "{{ distcache_node.settings }}"]
  vars:
    controller_unit: "{{ lookup('ansible.builtin.template', 'controller.service.j2') }}"
