# The controller, its broker and Prometheus; and a bridge or a gateway, by their profiles.
# docs/reference/deployment.md says what ./site must hold.
services:
  broker:
    image: eclipse-mosquitto:2
    command: mosquitto -c /etc/mosquitto/mosquitto.conf
    restart: unless-stopped
    ports:
      - "${BROKER_ADDRESS:-127.0.0.1}:8883:8883"
    volumes:
      - ./mosquitto/mosquitto.conf:/etc/mosquitto/mosquitto.conf:ro
      - ./mosquitto/acl:/etc/mosquitto/acl:ro
      - ./site/passwords:/etc/mosquitto/passwords:ro
      - ./site/broker.pem:/etc/mosquitto/broker.pem:ro
      - ./site/broker.key:/etc/mosquitto/broker.key:ro

  controller:
    build: &image
      context: ..
      dockerfile: deploy/Dockerfile
    command: run /etc/mflqr/problem.toml --link mqtts://broker:8883/fleet --out run --metrics 0.0.0.0:9464
    restart: unless-stopped
    init: true
    depends_on: [broker]
    volumes:
      - ./site/problem.toml:/etc/mflqr/problem.toml:ro
      - ./site/broker.pem:/etc/mflqr/broker.pem:ro
      - ./site/password:/etc/mflqr/password:ro
      - runs:/var/lib/mflqr

  bridge:
    profiles: [bridge]
    build: *image
    command: bridge /etc/mflqr/problem.toml --link mqtts://broker:8883/fleet
    restart: unless-stopped
    init: true
    stop_grace_period: 2m  # it hands the devices back first
    depends_on: [broker]
    environment:
      STATE_DIRECTORY: /var/lib/mflqr
    volumes:
      - ./site/problem.toml:/etc/mflqr/problem.toml:ro
      - ./site/broker.pem:/etc/mflqr/broker.pem:ro
      - ./site/bridge-password:/etc/mflqr/password:ro
      - custody:/var/lib/mflqr

  gateway:
    profiles: [gateway]
    build: *image
    command: gateway /etc/mflqr/problem.toml --link mqtts://broker:8883/fleet --devices mqtts://broker:8883/site0
    restart: unless-stopped
    init: true
    depends_on: [broker]
    volumes:
      - ./site/problem.toml:/etc/mflqr/problem.toml:ro
      - ./site/broker.pem:/etc/mflqr/broker.pem:ro
      - ./site/gateway-password:/etc/mflqr/password:ro

  prometheus:
    image: prom/prometheus
    restart: unless-stopped
    ports:
      - "127.0.0.1:9090:9090"
    volumes:
      - ./prometheus:/etc/prometheus:ro

volumes:
  runs:
  custody:
