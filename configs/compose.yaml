# Three replicas and Mosquitto on one machine. docs/fleet.md has the steps.
name: statefuse

x-replica: &replica
  image: statefuse-replica
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  depends_on: [mosquitto]

x-settings: &settings
  REPLICA_BROKER_URL: mqtt://mosquitto:1883
  REPLICA_ROTATE_AFTER: 30d
  # The ports below are published on loopback only. For other hosts, mount a certificate and set
  # REPLICA_TLS_CERT and REPLICA_TLS_KEY in place of REPLICA_INSECURE.
  REPLICA_LISTEN: 0.0.0.0:8420
  REPLICA_INSECURE: "true"

services:
  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    volumes: ["./mosquitto-compose.conf:/mosquitto/config/mosquitto.conf:ro"]

  alpha:
    <<: *replica
    environment:
      <<: *settings
      REPLICA_NAME: alpha
      REPLICA_INIT: "true"
    volumes: ["alpha:/data"]
    ports: ["127.0.0.1:8421:8420"]

  bravo:
    <<: *replica
    environment:
      <<: *settings
      REPLICA_NAME: bravo
      REPLICA_JOIN_FILE: /run/secrets/invitation
    secrets: [invitation]
    volumes: ["bravo:/data"]
    ports: ["127.0.0.1:8422:8420"]

  charlie:
    <<: *replica
    environment:
      <<: *settings
      REPLICA_NAME: charlie
      REPLICA_JOIN_FILE: /run/secrets/invitation
    secrets: [invitation]
    volumes: ["charlie:/data"]
    ports: ["127.0.0.1:8423:8420"]

secrets:
  invitation:
    file: ./secrets/invitation

volumes:
  alpha:
  bravo:
  charlie:
