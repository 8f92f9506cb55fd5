"""Publishes the site as a Sparkplug B 3.0 edge node.

    snapshots and alarms -> metrics -> journal -> session -> connection -> broker

One thread writes the journal and another talks to the broker, so neither the cycle nor the record of an
outage ever waits for the network. Only `edge_node` and what it imports need the extra "mqtt".
"""
