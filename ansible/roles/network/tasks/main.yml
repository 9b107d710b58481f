---
- name: Declare the fabric interfaces
  ansible.builtin.set_fact:
    network_declared:
      files:
        - path: "{{ node_directory }}/network.sh"
          content: "{{ network_script }}"
      units:
        - name: distcache-network@{{ inventory_hostname }}.service
          content: "{{ lookup('ansible.builtin.template', 'network.service.j2') }}"
          inputs: ["{{ distcache_node.network }}"]
          cuts: "{{ inventory_hostname in groups.switches }}"
  vars:
    network_script: "{{ lookup('ansible.builtin.template', 'network.sh.j2') }}"
