"""No file makes the tool reach the network. Each of these names a server that the test runs."""

import json
import os
import socketserver
import subprocess
import sys
import threading
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import shapely
from support import landscape, write_geojson, write_raster

from fem_reserves import InputError

pytest.importorskip("rasterio")
BOX = shapely.box(10.1, 45.1, 10.9, 45.9)


@pytest.fixture
def address(monkeypatch):
    """That of a server which must get no connection. No proxy stands in the way."""
    calls = []
    with socketserver.TCPServer(("127.0.0.1", 0), lambda *call: calls.append(call)) as server:
        threading.Thread(target=server.serve_forever, args=[0.005], daemon=True).start()
        host = f"127.0.0.1:{server.server_address[1]}"
        settings = {"no_proxy": "127.0.0.1", "AWS_S3_ENDPOINT": host, "AWS_HTTPS": "NO"}
        settings |= {"AWS_NO_SIGN_REQUEST": "YES", "AWS_VIRTUAL_HOSTING": "FALSE"}
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        yield f"http://{host}"
        server.shutdown()
    assert not calls
    assert os.environ["no_proxy"] == "127.0.0.1"


def vrt(name, source, more=""):
    Path(name).write_text(
        f'<VRTDataset rasterXSize="2" rasterYSize="2">{more}<SRS>EPSG:4326</SRS>'
        "<GeoTransform>10, 0.5, 0, 46, 0, -0.5</GeoTransform>"
        '<VRTRasterBand dataType="Byte" band="1"><SimpleSource>'
        f'<SourceFilename relativeToVRT="0">{source.replace("&", "&amp;")}</SourceFilename>'
        '<SourceProperties RasterXSize="2" RasterYSize="2" DataType="Byte"/>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )
    return name


def initial(name):
    posed = landscape(landscape__habitat=write_geojson(Path("box.json"), [BOX]), prey__initial=name)
    return posed.species[0].outside.initial(np.zeros((1, 2)))[0]


def sevens():
    return write_raster("a.tif", np.full((2, 2), 7, "u1"), 10, "EPSG:4326", 0.5, 46)


def test_a_virtual_raster_of_local_files_is_read():
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write(sevens())
    assert initial(vrt("outer.vrt", vrt("inner.vrt", "a.tif"))) == 7
    assert initial(vrt("zipped.vrt", "/vsizip/a.zip/a.tif")) == 7


@pytest.mark.parametrize(
    "source",
    [
        "{}/a.tif",
        "/vsicurl/{}/a.tif",
        "/vsicurl_streaming/{}/a.tif",
        "/vsicurl?proxy={0}&url={0}/a.tif",
        "/vsizip//vsicurl/{}/a.zip/a.tif",
        "/vsis3/bucket/a.tif",
        "/vsiwebhdfs/{}/webhdfs/v1/a.tif",
        'NETCDF:"{}/a.nc":u',
        "WMS:{}/wms?",
        "WMTS:{}/wmts",
        "WCS:{}/wcs",
    ],
)
def test_a_remote_source_is_refused(address, source):
    for name in (vrt("a.vrt", source.format(address)), vrt("outer.vrt", "a.vrt")):
        with pytest.raises(InputError, match="never uses the network"):
            initial(name)


@pytest.mark.parametrize(
    "text",
    [
        "<GDAL_WMTS><GetCapabilitiesUrl>{}/a</GetCapabilitiesUrl></GDAL_WMTS>",
        "<WCS_GDAL><ServiceURL>{}/a?</ServiceURL><CoverageName>a</CoverageName></WCS_GDAL>",
        '<VRTDataset rasterXSize="2" rasterYSize="2" subClass="VRTWarpedDataset"><GDALWarpOptions>'
        "<SourceDataset>{}/a.tif</SourceDataset></GDALWarpOptions></VRTDataset>",
    ],
)
def test_a_description_of_a_service_is_refused(address, text):
    Path("b.tif").write_text(text.format(address))
    for name in ("b.tif", vrt("a.vrt", "b.tif")):
        with pytest.raises(InputError, match="Cannot read"):
            initial(name)


def test_a_remote_mask_beside_a_tiff(address):
    flags = '<Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>'
    vrt("a.tif.msk", f"{address}/mask.tif", flags)
    with pytest.raises(InputError, match="Cannot read"):
        initial(sevens())


@pytest.mark.parametrize("name", ["a.gpkg", "a.fgb", "a.zip", "a.kml"])
@pytest.mark.parametrize(
    "text",
    [
        '<OGRVRTDataSource><OGRVRTLayer name="a"><SrcDataSource>{}/a.json</SrcDataSource>'
        "</OGRVRTLayer></OGRVRTDataSource>",
        "<OGRWFSDataSource><URL>{}/wfs</URL></OGRWFSDataSource>",
        '<kml xmlns="http://www.opengis.net/kml/2.2"><Document><NetworkLink><Link>'
        "<href>{}/a.kml</href></Link></NetworkLink></Document></kml>",
    ],
)
def test_remote_shapes_under_any_name_are_refused(address, name, text):
    Path(name).write_text(text.format(address))
    if name == "a.zip":
        with zipfile.ZipFile(name, "w") as archive:
            archive.writestr("a.gpkg", text.format(address))
    with pytest.raises(InputError):
        landscape(landscape__habitat=name)


@pytest.mark.parametrize(("kind", "key"), [("link", "href"), ("name", "name")])
def test_geojson_whose_system_is_an_address(address, kind, key):
    crs = {"type": kind, "properties": {key: f"{address}/crs"}}
    Path("a.json").write_text(json.dumps(BOX.__geo_interface__ | {"crs": crs}))
    with suppress(InputError):
        assert landscape(landscape__habitat="a.json").basemap.projection.user == "EPSG:4326"


def test_an_address_is_no_file(address):
    with pytest.raises(InputError, match="does not exist"):
        initial({"file": f"{address}/ocean.nc", "variable": "u"})


@pytest.mark.slow
def test_proj_fetches_no_grid_though_the_user_allows_it(address):
    system = f"+proj=longlat +ellps=intl +nadgrids={address}/a.tif"
    code = (
        "import numpy; from fem_reserves.readers.projection import convert;"
        f"convert(numpy.ones((1, 2)), {system!r}, 'EPSG:4326')"
    )
    allowed = {"PROJ_NETWORK": "ON", "PROJ_NETWORK_ENDPOINT": address}
    allowed |= {"PROJ_USER_WRITABLE_DIRECTORY": os.getcwd()}
    run = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | allowed, capture_output=True
    )
    assert run.returncode == 0 or b"InputError" in run.stderr
