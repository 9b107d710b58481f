---
- name: Declare the proxy
  ansible.builtin.set_fact:
    proxy_declared:
      files: []
      units:
        - name: distcache-proxy.service
          content: "{{ proxy_unit }}"
          user: distcache-proxy
          inputs: ["{{ proxy_unit }}", "{{ distcache_fabric.client_file }}"]
  vars:
    proxy_unit: "{{ lookup('ansible.builtin.template', 'proxy.service.j2') }}"
