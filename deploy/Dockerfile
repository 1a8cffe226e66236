# From the project's root: docker build -f deploy/Dockerfile -t mflqr .
FROM python:3.12-slim
COPY pyproject.toml README.md /source/
COPY controller /source/controller
COPY plant_sim /source/plant_sim
COPY protocol /source/protocol
RUN pip install --no-cache-dir '/source[modbus]' && useradd --create-home mflqr && install -d -o mflqr /var/lib/mflqr
USER mflqr
WORKDIR /var/lib/mflqr
ENTRYPOINT ["mflqr"]
CMD ["demo"]
