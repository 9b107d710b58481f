---
- name: Declare the driver and the agent
  ansible.builtin.set_fact:
    switch_declared:
      files:
        - path: "{{ node_directory }}/fabric.yml"
          content: "{{ distcache_fabric.text }}"
          mode: "0640"
          group: distcache-agent
      units:
        # Its unit names the release, but a new release alone does not reload the program.
        - name: switch-driver.service
          content: "{{ lookup('ansible.builtin.template', 'driver-' ~ distcache_node.engine ~ '.service.j2') }}"
          user: "{{ 'root' if distcache_node.engine == 'tofino' else 'distcache-driver' }}"
          inputs:
            - "{{ node_program }}"
            - "{{ distcache_node.driver_settings }}"
            - "{{ [distcache_sde_install, node_survey.sde_version] if distcache_node.engine == 'tofino' else [] }}"
          cuts: true
        - name: switch-agent.service
          content: "{{ switch_agent_unit }}"
          user: distcache-agent
          inputs: ["{{ switch_agent_unit }}", "{{ distcache_node.settings }}"]
  vars:
    switch_agent_unit: "{{ lookup('ansible.builtin.template', 'agent.service.j2') }}"
    switch_driver_command: >-
      {{ node_release }}/bin/python -I -m distcache_cli.rollout.driver
      --fabric {{ node_directory }}/fabric.yml --name {{ inventory_hostname }} --program {{ node_program }}
