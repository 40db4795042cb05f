FROM python:3.11.15-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY controller_service controller_service
COPY plant_simulators plant_simulators
# Headers and test suites are never used, and CasADi's wheel holds each library under up to three names.
RUN python -m venv --without-pip /opt/plantmpc \
    && python -m pip --python /opt/plantmpc/bin/python install \
        --no-cache-dir --only-binary :all: --constraint constraints.txt . \
    && rm -rf /opt/plantmpc/lib/python*/site-packages/casadi/include \
        /opt/plantmpc/lib/python*/site-packages/casadi/*.a \
        /opt/plantmpc/lib/python*/site-packages/scipy/*/tests \
    && hardlink --ignore-time --minimum-size 100KiB /opt/plantmpc

FROM python:3.11.15-slim-bookworm
# A new volume takes its owner from the folder that it covers.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /data --shell /usr/sbin/nologin plantmpc \
    && install -d -o plantmpc -g plantmpc /data
COPY --from=build /opt/plantmpc /opt/plantmpc
ENV PATH=/opt/plantmpc/bin:$PATH OPENBLAS_NUM_THREADS=1
USER 10001:10001
WORKDIR /data
EXPOSE 8750
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["python", "-c", \
    "from http.client import HTTPConnection as C; c = C('127.0.0.1:8750'); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["plantmpc"]
CMD ["run", "/etc/plantmpc/controller.toml", "--data", "/data", "--http", "0.0.0.0:8750"]
